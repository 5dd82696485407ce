"""Effect sizes, and intervals from score tests, profiles and the bootstrap."""
