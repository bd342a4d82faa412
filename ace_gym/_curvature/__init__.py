"""The quadratic floor under the cost-to-go."""
