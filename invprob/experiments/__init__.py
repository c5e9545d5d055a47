"""Studies described by TOML configs: validation, running, figures and the report."""
