"""Geometry, fields, the Wilson operator and gauge files."""
