"""Oracles, seeded problems and other helpers that the tests share."""
