"""Other libraries' models as potentials. Each module loads on first use."""
