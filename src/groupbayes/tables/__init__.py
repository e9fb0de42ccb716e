"""Text files and workbooks, as tables or as TOML."""
