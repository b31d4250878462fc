"""Readers for users' file formats. Each gives rows with their location in the file, for error messages."""
