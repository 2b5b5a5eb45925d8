#!/bin/sh
# Returns the output files of a step whose container runs without the runner. This script runs in a sidecar, so the
# kubelet stops it when the step's container has exited.
# shellcheck disable=SC2154,SC2034  # This file shares its variables with process.sh and results.sh.
_kl_error='' _kl_needs_log='' _kl_kept=$_kl_places/kept
trap '_kl_is_over=yes' TERM
umask 0 # The step may run as another user.
eval "_kl_make_output_folders $_kl_paths"
until [ -n "$_kl_is_over" ]; do
  sleep 1 &
  wait $!
done
eval "_kl_keep_files $_kl_paths"
[ -z "$_kl_error" ] || _kl_fail "$_kl_error"
_kl_return "$_kl_kept" 5>&1 >"$_kl_message"
[ -z "$_kl_needs_log" ] || sleep 0.3
