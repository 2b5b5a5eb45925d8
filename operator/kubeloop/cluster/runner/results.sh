#!/bin/sh
# Collects a program's result from its stdout or its files, and returns it. cluster/jobs/result_codec.py decodes it.
# shellcheck disable=SC2154,SC2034  # This file shares its variables with process.sh.
_kl_watcher='' _kl_rounds=0 _kl_lines=0

# Copies stdout to _kl_kept. Past the size limit, or on a full disk, tee fails but keeps reading, so the program still
# runs to its end.
_kl_keep_stdout() {
  trap '' XFSZ
  ulimit -f $((_kl_limit / 512 + 1))
  # A pack logs an item's stdout only when the item has ended, which saves a process for each item.
  [ -n "$_kl_shows_live" ] || exec tee /dev/null >&8
  # The first 64 KiB reach the log as they are printed. _kl_show_rest decides on the rest.
  dd bs=16 count=4096 | tee "$_kl_kept"
  _kl_status=$? _kl_shown=$(wc -c "$_kl_kept")
  echo "shown ${_kl_shown% *}" >>"$_kl_notes"
  echo "printed $((${_kl_shown% *} + $(tee -a "$_kl_kept" | wc -c)))" >>"$_kl_notes" && return $_kl_status
}

# Logs the stdout that was not logged live. A large output is logged only in its encoded form, because a second copy
# could by itself make the kubelet rotate the log.
_kl_show_rest() {
  # shellcheck disable=SC2046
  set -- $(wc -lc <"$_kl_kept")
  _kl_lines=$1
  [ "$2" -gt "$_kl_shown" ] || return
  # The container runtime adds about 50 bytes to each line.
  if [ "$_kl_code" != 0 ] || [ $(($2 + 50 * $1)) -le 2097152 ]; then
    tail -c +$((_kl_shown + 1)) "$_kl_kept"
  else
    printf '\nkubeloop: %s more bytes of stdout are not logged. They are the output: see kubeloop results\n' $(($2 - _kl_shown))
  fi
}

# Waits for the last writer to close stdout. That may be after the program's exit, as with `exec > >(tee log)`.
_kl_await_reader() {
  echo "reader_to_finish $_kl_reader" >>"$_kl_notes"
  if [ -z "$_kl_watcher" ] && [ -s "$_kl_running" ]; then
    (exec >/dev/null 4>&- 5>&- 9>&-; _kl_watch) &
    _kl_watcher=$!
    trap 'kill -KILL $_kl_watcher' EXIT
  fi
  wait "$_kl_reader"
  _kl_reader_code=$?
}

# Waits up to two seconds for leftover processes, which may still write output files, as with `exec > >(tee /out/a)`.
_kl_await_writers() {
  _kl_waits=0
  while [ -n "$_kl_pid" ] && kill -0 "-$_kl_pid"; do
    [ $((_kl_waits += 1)) -le 40 ] || { _kl_cut=yes; break; }
    sleep 0.05
  done
}

# Kills any process that still holds stdout open two seconds or more after the program's exit. One watcher serves a
# whole pack.
_kl_watch() {
  trap - TERM
  while _kl_read_notes; _kl_reader=$_kl_reader_to_finish; sleep 2 && kill -0 $$; do
    _kl_read_notes
    [ -n "$_kl_reader" ] && [ "$_kl_reader" = "$_kl_reader_to_finish" ] && kill -0 "$_kl_reader" || _kl_rounds=-1
    [ $((_kl_rounds += 1)) -gt 0 ] || continue
    # The pattern skips the reader, which has the pipe as descriptor 0. While the reader lives, no later item has
    # started.
    for _kl_open in /proc/[0-9]*/fd/[1-9]*; do
      # shellcheck disable=SC3013  # dash, busybox and bash all have -ef.
      if [ "$_kl_open" -ef "$_kl_dir/stdout" ] && kill -0 "$_kl_reader"; then
        _kl_holder=${_kl_open#/proc/}
        echo cut yes >>"$_kl_notes"
        kill -KILL "${_kl_holder%%/*}"
      fi
    done
    # Another user's process can be neither seen nor killed.
    [ $_kl_rounds -lt 30 ] || { echo error held >>"$_kl_notes"; kill -KILL "$_kl_reader"; }
  done
}

# Writes each file as its size, a newline and its bytes, or as one line that says why it cannot be read.
# formats/output_files.py reads this format.
_kl_keep_files() { # PATH...
  _kl_total=0
  for _kl_path; do
    if [ -L "$_kl_path" ] && [ ! -e "$_kl_path" ]; then echo link
    elif [ ! -e "$_kl_path" ]; then echo missing
    elif [ ! -f "$_kl_path" ]; then echo irregular
    elif ! _kl_size=$(wc -c <"$_kl_path"); then echo unreadable
    elif [ $((_kl_total += _kl_size)) -gt "$_kl_limit" ]; then echo "over $_kl_total"
    else echo "$_kl_size" && cat <"$_kl_path"
    fi || _kl_error=full
  done >"$_kl_kept"
}

_kl_make_output_folders() { # PATH...
  for _kl_path; do
    case $_kl_path in ?*/*) [ -d "${_kl_path%/*}" ] || mkdir -p -- "${_kl_path%/*}" ;; esac
  done
}

# Sets _kl_error if stdout was too large, or was not all kept.
_kl_check_size() {
  _kl_size=$(($(wc -c <"$_kl_kept")))
  if [ $_kl_size -gt "$_kl_limit" ]; then
    _kl_error="over${_kl_printed:+ $_kl_printed}"
  elif [ "$_kl_reader_code" != 0 ] || [ "${_kl_printed:-$_kl_size}" != $_kl_size ]; then
    _kl_error=${_kl_error:-full}
  fi
}

# Prints the line of the termination message that returns FILE. The kubelet cuts that message at 4 KiB, or at the
# container's share of 12 KiB, which shrinks with each injected container. So a result over 256 bytes also goes to the
# log, on descriptor 5.
_kl_return() { # FILE
  _kl_size=$(($(wc -c <"$1")))
  if [ $_kl_size -le 256 ]; then
    echo "kubeloop-output here $_kl_size $(base64 -w 0 <"$1")"
    return
  fi
  _kl_sum=$(sha256sum <"$1")
  if command -v gzip >/dev/null; then _kl_form=gzip _kl_filter='gzip -1'; else _kl_form=log _kl_filter=cat; fi
  _kl_text=$($_kl_filter <"$1" | base64 -w 16000)
  # Each line is marked, because lines of the other stream may land in between. Lines stay under 16 KiB, where a
  # container runtime would split them. The first line has no data, and ends any line that the program left open.
  # shellcheck disable=SC2086
  printf "$(printf 'kubeloop-frame %.16s' "$_kl_sum") %s\n" '' $_kl_text >&5
  [ ${#_kl_text} -le 3900 ] || _kl_text=''
  echo "kubeloop-output $_kl_form $_kl_size ${_kl_sum%% *}${_kl_text:+ $_kl_text}"
  [ -n "$_kl_text" ] || _kl_needs_log=yes
}

# Pauses before the exit, because containerd 1.6.20 drops whatever it has not yet read of the log when a container
# exits. Its progress cannot be queried, so the pause depends on how many bytes this shell and its children have written
# anywhere. containerd is slowest on short lines.
_kl_let_log_drain() { # [ATTEMPTS OF A PACK]
  { read -r _kl_written; read -r _kl_name _kl_written; } </proc/self/io || _kl_written=100000
  # A pack does not count its items' log lines. If the items have written much, assume that the lines are short.
  [ -z "$1" ] || [ $((_kl_written / $1)) -lt 10000 ] || _kl_lines=40000
  case ${#_kl_written} in [1-4]) ;; 5) sleep 0.3 ;; *) sleep $((_kl_lines > 30000 ? 4 : 1 + _kl_lines / 10000)) ;; esac
}
