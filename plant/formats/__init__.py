"""Text, TOML, tables, times and .pomdp files. Nothing here knows of machines."""
