"""Studies, designs and evidences, from SPM's files or a study TOML."""
