"""The report of a run: its curves and its trees, in one HTML file."""

from infotree.report.page import Page, view

__all__ = ["Page", "view"]
