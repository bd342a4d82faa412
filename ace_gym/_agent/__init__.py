"""The agent: training, acting and saving."""
