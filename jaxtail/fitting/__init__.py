"""From loss data to laws, by maximum likelihood."""
