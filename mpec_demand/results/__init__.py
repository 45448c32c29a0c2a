"""Result objects, their storage, and their text, tables and HTML."""
