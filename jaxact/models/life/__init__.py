"""Life contracts: interest, mortality bases and Thiele's equation."""
