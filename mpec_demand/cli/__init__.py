"""The `mpec-demand` command."""
