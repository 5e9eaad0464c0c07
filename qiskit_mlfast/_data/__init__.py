"""What was measured: shots, the three models of noise, and the corrections that go with them."""
