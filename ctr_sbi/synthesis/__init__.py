"""From snapshots to synthetic Stokes maps: `synthesize`."""
