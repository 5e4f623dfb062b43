"""Follow a campaign's constants, and report what changed: ``muonpool monitor``. ``recon.monitoring`` finds it."""
