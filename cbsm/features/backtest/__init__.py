"""Would it have paid? Recorded lives under a fitted policy and under the simple rules."""
