"""Rules for a step's program that the cluster and `--local` share: how it starts, how it fails, and how a pack logs."""
