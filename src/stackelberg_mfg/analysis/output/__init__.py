"""The content of analysis.json as tables, figures and a page."""
