"""What the studies share: arguments, timing, tables, public data and the peers."""
