"""Options on several lognormal prices at maturity, by integrating over normal factors."""
