"""Monte Carlo of a real layout, with rare-event sampling."""
