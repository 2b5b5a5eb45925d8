#!/bin/sh
# Makes job.sh run its program as a worker. The items go to the program's stdin, and its replies go to the log, where
# programs/worker_log.py reads them.
# shellcheck disable=SC2154,SC2034  # This file shares its variables with process.sh, results.sh and job.sh.
_kl_main=_kl_worker _kl_items=$KUBELOOP_FILES/$_kl_items

# Logs the replies in pieces, each with its offset, so that the reader can tell what log rotation has taken. A piece
# stays under 16 KiB, where a container runtime would split the line.
_kl_log_replies() {
  _kl_offset=0 _kl_copy=$_kl_kept
  while _kl_text=$(dd bs=12000 count=1 | tee -a "$_kl_copy" | base64 -w 0); [ -n "$_kl_text" ]; do
    echo "kubeloop-frame ${_kl_mark#*-}-$_kl_offset $_kl_text" >&5
    _kl_text=${_kl_text%%=*}
    _kl_offset=$((_kl_offset + ${#_kl_text} * 3 / 4))
    [ $_kl_offset -le "$_kl_longest" ] || _kl_copy=/dev/null
    # The pause lets replies gather, so that a quick worker does not start three processes for each.
    [ ${#_kl_text} -gt 4000 ] || sleep 0.05
  done
  echo $_kl_offset >"$_kl_dir/size"
}

_kl_feed() { # FUNCTION ARGUMENT...
  # shellcheck disable=SC2002  # Some programs can read stdin without blocking only if it is a pipe.
  cat "$_kl_items" | {
    ("$@") 3>&-
    _kl_status=$?
    wc -c >"$_kl_dir/unread"
    exit $_kl_status
  }
}

_kl_worker() {
  # The program's stderr is sent to stdout, so that nothing it prints can land inside a piece.
  exec 5>&4 4>&1
  echo "kubeloop-frame ${_kl_mark#*-}-started " >&5 # This shows a reader that it has reached the log.
  export KUBELOOP_REPLIES="$_kl_dir/replies"
  mkfifo "$KUBELOOP_REPLIES" || _kl_fail scratch "$_kl_places"
  (exec <"$KUBELOOP_REPLIES" >/dev/null 9>&-; _kl_log_replies) &
  _kl_logger=$!
  exec 3>"$KUBELOOP_REPLIES" # While this is open, the program may close the path and open it again.
  _kl_run _kl_feed _kl_exec "$@"
  _kl_read_notes
  [ "$_kl_code" != 0 ] || _kl_await_writers
  _kl_collect
  exec 3>&-
  # A daemon of the program may still hold the path open.
  (exec >/dev/null 4>&- 5>&- 9>&-; sleep 5; kill -KILL $_kl_logger) &
  _kl_timer=$!
  wait $_kl_logger
  kill -KILL $_kl_timer
  echo "kubeloop-frame ${_kl_mark#*-}-exited "
  echo "kubeloop-frame ${_kl_mark#*-}-closed " >&5
  [ -z "$_kl_was_stopped" ] || exit 143
  [ -z "$_kl_error" ] || _kl_fail "$_kl_error"
  _kl_kept_size=$(($(wc -c <"$_kl_kept")))
  read -r _kl_logged <"$_kl_dir/size" || _kl_logged=$_kl_kept_size
  read -r _kl_unread <"$_kl_dir/unread"
  {
    echo "kubeloop-worker $_kl_logged $(($(wc -c <"$_kl_items") - ${_kl_unread:-0}))"
    # The replies are returned again, because log rotation can hide lines even from a reader that follows the log.
    [ "$_kl_logged" != $_kl_kept_size ] || _kl_return "$_kl_kept"
  } >"$_kl_message"
  [ -z "$_kl_needs_log" ] && [ "$_kl_logged" = $_kl_kept_size ] || sleep 0.3
  exit "$_kl_code"
}
