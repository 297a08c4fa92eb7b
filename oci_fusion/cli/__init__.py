"""The `oci-fusion` command. Each subcommand is a module with a `run(arguments)`."""
