"""The figures and claims of arXiv:1509.00087, for `denseqcd reproduce`. Nothing here is public."""
