"""What features share in showing results: the terminal, tables, pages and figures."""
