"""The main loop, what feeds it, and the drivers through which the public classes call it."""
