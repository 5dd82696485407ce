"""What a fit should warn of, its residuals, and its shares of variance."""
