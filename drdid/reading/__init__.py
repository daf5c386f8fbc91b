"""Read a table and a formula into checked columns. All input handling is here."""
