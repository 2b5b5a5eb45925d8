#!/bin/sh
# Runs the items of a pack in turn, and writes a report on each attempt to the log, which programs/pack_log.py reads.
# cluster/jobs/pack_builder.py writes the items to the files under _kl_items, as calls of _kl_item with new definitions
# of whatever differs between the items.
# shellcheck disable=SC2154,SC2034  # This file shares its variables with process.sh and results.sh.
_kl_next=0 _kl_attempts=0 _kl_failures=0 _kl_given_up=0 _kl_returned=0 _kl_shows_live='' _kl_harmless=''
_kl_newline=$(printf '\n.') && _kl_newline=${_kl_newline%.}

_kl_attempt() { # TIMEOUT
  [ -s "$_kl_running" ] || exit 143
  _kl_attempts=$((_kl_attempts + 1))
  echo "$_kl_mark begin $LOOP_INDEX $KUBELOOP_ATTEMPT"
  true >"$_kl_notes"
  [ -z "$_kl_transfer_functions" ] || _kl_empty_data_folder
  # This empties the file and rewinds the descriptor, whose offset then gives the size of the item's stdout.
  [ "$_kl_keeps" != stdout ] || exec 8>"$_kl_kept"
  [ "$_kl_keeps" != files ] || eval "_kl_make_output_folders $_kl_paths"
  if [ -n "$1" ]; then
    (exec sleep "$1" >"$_kl_dir/timer" 4>&- 5>&- 9>&-) &
    _kl_timer=$!
    (exec <"$_kl_dir/timer" >/dev/null 4>&- 5>&- 9>&-; _kl_time_out) &
    _kl_timer="$! $_kl_timer"
  fi
  _kl_run _kl_start
  # The timeout covers the uploads too, which _kl_collect runs.
  [ -z "$_kl_uploads" ] || _kl_collect
  # shellcheck disable=SC2086
  [ -z "$1" ] || { kill -KILL $_kl_timer; wait $_kl_timer; }
  [ -n "$_kl_uploads" ] || _kl_collect
  [ -n "$_kl_was_stopped" ] || _kl_kill_daemons
  [ -z "$_kl_late" ] || _kl_code=timeout
  _kl_to_log='' _kl_result='' _kl_block=''
  [ -z "$_kl_keeps" ] || _kl_encode
  [ -z "$_kl_error" ] || _kl_result=" error $_kl_error" _kl_block=''
  [ -z "$_kl_was_stopped" ] || { printf %s "$_kl_to_log"; exit 143; }
}

# Kills the daemons that an item has left behind. A daemon has left the program's process group, and process 1 has
# adopted it. The runner's own processes are spared, because they are all in the session of process 1.
_kl_kill_daemons() {
  [ $$ = 1 ] || return
  read -r _kl_children </proc/1/task/1/children
  [ "$_kl_children" != "$_kl_harmless" ] || return
  _kl_harmless=$_kl_children
  for _kl_child in 1 $_kl_children; do
    read -r _kl_stat <"/proc/$_kl_child/stat" || continue
    # shellcheck disable=SC2086  # The process state, parent, group and session follow the name.
    set -- ${_kl_stat##*) }
    [ "$_kl_child" != 1 ] || _kl_session=$4
    [ "$1" = Z ] || [ "$3" -le 1 ] || [ "$4" = "$_kl_session" ] || { kill -KILL "-$3" && _kl_harmless=''; }
  done
  # Process 1 now adopts the children of the killed daemons, so look again.
  [ -n "$_kl_harmless" ] || { sleep 0.01; _kl_kill_daemons; }
}

_kl_time_out() {
  trap - TERM
  read -r _kl_line
  echo late yes >>"$_kl_notes"
  until _kl_read_notes; [ -n "$_kl_pid" ]; do sleep 0.01; done
  _kl_signal TERM
  sleep "$_kl_grace" && _kl_signal KILL
}

# Encodes an attempt's result. A small result goes on the report's own line, which reaches the log whole or not at all.
# It then needs no checksum, which saves starting several processes.
_kl_encode() {
  [ "$_kl_code" = 0 ] || [ "$_kl_keeps" = stdout ] || return
  # The item's stdout is logged only now, after its stderr. This mark keeps stdout from pushing the cause of a failure
  # out of the error message.
  [ "$_kl_code$_kl_was_stopped" = 0 ] || [ ! -s "$_kl_kept" ] || echo "$_kl_mark stdout"
  [ "$_kl_keeps" = stdout ] && _kl_encode_plain_line && return
  _kl_text=$(base64 -w 1000 <"$_kl_kept") || _kl_error=full
  if [ ${#_kl_text} -lt 1000 ]; then
    _kl_result=" [$_kl_text]"
    [ "$_kl_keeps" = stdout ] || return
    while IFS= read -r _kl_line || [ -n "$_kl_line" ]; do _kl_to_log=$_kl_to_log$_kl_line$_kl_newline; done <"$_kl_kept"
    return
  fi
  [ "$_kl_keeps" != stdout ] || _kl_show_rest
  [ "$_kl_code" = 0 ] || return
  [ "$_kl_keeps" != stdout ] || _kl_check_size
  _kl_block="$_kl_mark output $LOOP_INDEX $KUBELOOP_ATTEMPT$_kl_newline$_kl_text$_kl_newline$(sha256sum <"$_kl_kept")$_kl_newline"
}

# Most outputs are one short line of printable ASCII. Such a line is reported as it is, because starting base64 would
# take a third of the time of a short item. `read` drops NUL bytes, and comparing the sizes shows if it did.
_kl_encode_plain_line() {
  read -r _kl_name _kl_size </proc/self/fdinfo/8 && [ "$_kl_size" -gt 0 ] && [ "$_kl_size" -le 750 ] || return
  IFS= read -r _kl_line <"$_kl_kept" && [ $((${#_kl_line} + 1)) = "$_kl_size" ] || return
  case $_kl_line in *[!\ -~]* | *kubeloop-*) return 1 ;; esac
  _kl_result=" line [$_kl_line]" _kl_to_log=$_kl_line$_kl_newline
}

_kl_item() { # INDEX ATTEMPT TIMEOUT KEY NAME=ITEM DELAY...
  export LOOP_INDEX="$1" KUBELOOP_ATTEMPT="$2" KUBELOOP_KEY="$4"
  _kl_timeout=$3 _kl_own=$5
  shift 5
  while :; do
    _kl_attempt "$_kl_timeout"
    _kl_then=next
    if [ "$_kl_code" != 0 ]; then
      _kl_failures=$((_kl_failures + 1))
      case " ${_kl_codes:-$_kl_code} " in *" $_kl_code "*) [ $# = 0 ] || _kl_then=again ;; esac
    fi
    _kl_report="$_kl_mark end $LOOP_INDEX $KUBELOOP_ATTEMPT $_kl_code $_kl_failures $_kl_then${_kl_cut:+ cut}$_kl_result"
    printf '%s\n' "$_kl_block$_kl_report" >>"$_kl_dir/reports"
    _kl_returned=$((_kl_returned + ${#_kl_block} + ${#_kl_result}))
    # The pack ends once its results pass 2 MiB, so that they stay well under the size at which the log rotates.
    if [ $_kl_then = next ] && [ $_kl_returned -gt 2097152 ]; then _kl_is_full=yes; else _kl_is_full=''; fi
    # A large output that fills the pack is not logged here. It travels only in the pack's final result.
    [ -n "$_kl_is_full" ] && [ -n "$_kl_block" ] || printf '%s\n' "$_kl_to_log$_kl_block$_kl_report"
    [ $_kl_then = again ] || break
    true >"$_kl_notes"
    (_kl_exec sleep "$1")
    [ "$_kl_keeps" != files ] || eval "rm -f -- $_kl_paths"
    shift
    KUBELOOP_ATTEMPT=$((KUBELOOP_ATTEMPT + 1))
  done
  _kl_next=$((LOOP_INDEX + 1))
  [ "$_kl_code" = 0 ] || _kl_given_up=$((_kl_given_up + 1))
  [ -z "$_kl_is_full" ] && [ $_kl_given_up -le "${_kl_spare:-$_kl_given_up}" ] || _kl_finish
}

_kl_finish() {
  echo "$_kl_mark done $_kl_next $_kl_failures"
  echo "$_kl_mark closed"
  {
    echo "kubeloop-pack $_kl_next $_kl_failures"
    # With no results and no failures, the line above says everything. Otherwise the reports are returned too, because
    # log rotation can hide lines even from a reader that follows the log.
    [ $((_kl_returned + _kl_failures)) = 0 ] || _kl_return "$_kl_dir/reports"
  } >"$_kl_message"
  [ $((_kl_returned + _kl_failures)) = 0 ] || _kl_let_log_drain $_kl_attempts
  exit $((_kl_given_up > 0))
}

_kl_pack() {
  # An item's stderr is sent to stdout, so that each line appears between that item's own begin and end lines.
  exec 5>&4 4>&1
  # shellcheck disable=SC1091
  . "$_kl_dir/items"
}

# shellcheck disable=SC2086
_kl_need $_kl_tools
_kl_make_folder || _kl_fail scratch "$_kl_places"
cat "$_kl_items"/* >"$_kl_dir/items" || _kl_fail files
_kl_supervise _kl_pack
