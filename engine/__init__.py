"""Models, the fit driver and jobs: what every front door runs."""
