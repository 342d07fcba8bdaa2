"""Helpers and NumPy twins that several tests share."""
