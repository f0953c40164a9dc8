"""The paper's three experiments, run again on seeded plants of our own."""
