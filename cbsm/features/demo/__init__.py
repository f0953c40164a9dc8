"""An agent, its page and simulated pumps, with nothing to set up."""
