"""What the commands and the dashboard do to Workflows, on a cluster and with `--local` alike."""
