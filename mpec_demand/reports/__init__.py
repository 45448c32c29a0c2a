"""Presenting results: tables in several formats, charts, and self-contained HTML pages."""
