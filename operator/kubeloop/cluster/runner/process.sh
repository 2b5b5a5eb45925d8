#!/bin/sh
# Starts programs as a plain container would, and passes the kubelet's stop signal on to them. Both job.sh and pack.sh
# use this file.
#
# A shell cannot handle a signal while a program runs in its foreground, and a program in its background ignores INT and
# QUIT for good. So there are two shells: process 1 handles signals, and a second, detached one runs the programs.
#
# Every name starts with _kl_, because assigning to a variable that the step has set would change it for the program.
# shellcheck disable=SC2154,SC2086  # The operator puts the settings _kl_mark and _kl_places before this text.
_kl_message=${KUBELOOP_RESULT:-/dev/termination-log}
# These files are held open, so a program that empties their folder does no harm.
_kl_running=/proc/self/fd/6 # Process 1 empties this file to tell the second shell to stop.
_kl_notes=/proc/self/fd/7   # Each line is a name and a value, about the latest program.
_kl_kept=/proc/self/fd/8    # The latest program's result.
case $0 in /kubeloop/*) export PATH="$PATH:${0%/*}" ;; esac
trap 'exit 143' TERM INT QUIT HUP

# A program gets a session of its own, so that all its processes can be signalled together and its `kill 0` does not
# reach the runner. A new session would lose the terminal, so a program with a terminal gets none.
_kl_setsid=
[ -t 1 ] || _kl_setsid=$(command -v setsid)

_kl_fail() { # KIND DETAIL, as programs/failures.py reads them
  printf 'kubeloop-error %s\n' "$*" >"$_kl_message"
  exit 125
}

_kl_need() {
  for _kl_tool; do command -v "$_kl_tool" >/dev/null || _kl_fail tool "$_kl_tool"; done
}

_kl_make_folder() {
  for _kl_dir in ${KUBELOOP_SCRATCH:-$_kl_places}; do
    _kl_dir=$_kl_dir/.$_kl_mark.$$
    mkdir -p "$_kl_dir" && mkfifo "$_kl_dir/exit" "$_kl_dir/stdout" "$_kl_dir/timer" && echo >"$_kl_dir/running" && return
  done 2>/dev/null
}

_kl_read_notes() {
  _kl_pid='' _kl_reader_to_finish='' _kl_shown=0 _kl_printed='' _kl_cut='' _kl_late='' _kl_error=''
  while read -r _kl_name _kl_value; do
    case $_kl_name in
    pid | reader_to_finish | shown | printed | cut | late | error) eval "_kl_$_kl_name=\$_kl_value" ;;
    esac
  done <$_kl_notes
}

_kl_signal() { # SIGNAL
  _kl_read_notes
  # busybox takes an empty process id to mean the runner's own process group.
  [ -z "$_kl_pid" ] || kill -"$1" "-$_kl_pid" || kill -"$1" "$_kl_pid"
}

# A shell drops variables with names such as app.mode, and resets its own, such as IFS. This prints both kinds as quoted
# words, from the kernel's copy of the environment. The octal byte 377 stands in for a newline, because UTF-8 never uses
# it.
_kl_find_lost_variables() {
  export LC_ALL=C
  tr '\n\0' '\377\n' </proc/$$/environ |
    sed -E "/^(IFS|OPTIND|PPID|PS[1-4]|RANDOM|LINENO|SECONDS)=/!{/^[A-Za-z_][A-Za-z0-9_]*=/d;};s/'/'\"'\"'/g;s/.*/'&'/" |
    tr '\n\377' ' \n'
}

# Turns a subshell of the second shell into the program.
_kl_exec() { # WORD...
  trap - TERM INT QUIT HUP
  for _kl_pid in /proc/self/task/*; do echo "pid ${_kl_pid##*/}"; done >>$_kl_notes
  [ -s $_kl_running ] || exit 143
  case $1 in */*) [ -f "$1" ] && [ -x "$1" ] ;; *) command -v -- "$1" >/dev/null ;; esac || {
    printf 'error command %s\n' "$1" >>$_kl_notes
    exit 127
  }
  eval "exec ${_kl_variables:+env -- $_kl_variables} $_kl_setsid \"\$@\" 2>&4 4>&- 5>&- 6>&- 7>&- 8>&- 9>&-"
}

_kl_stop() {
  true >$_kl_running
  if [ $$ = 1 ]; then kill -TERM -1; else _kl_signal TERM; fi
}

# Runs a function in the second shell, and exits with the function's code. There, descriptor 4 is the container's
# stderr.
_kl_supervise() { # FUNCTION ARGUMENT...
  # A shell announces each process that a signal kills, so its own stderr is silenced.
  exec 4>&2 2>/dev/null 6>>"$_kl_dir/running" 7>"$_kl_dir/notes" 8>"$_kl_dir/kept"
  _kl_variables=$(_kl_find_lost_variables)
  trap 'true >$_kl_running' TERM INT QUIT HUP
  (trap '' TERM HUP; read -r _kl_code <"$_kl_dir/exit"; exit "${_kl_code:-137}") &
  _kl_relay=$!
  # The second shell kills its parent subshell. This shell can then go on, although nothing was put in the background.
  (
    trap '' TERM INT QUIT HUP
    for _kl_parent in /proc/self/task/*; do :; done
    (exec 9>"$_kl_dir/exit"; kill -KILL "${_kl_parent##*/}"; ("$@"); echo $? >&9)
    :
  )
  trap _kl_stop TERM INT QUIT HUP
  [ -s $_kl_running ] || _kl_stop
  # A trapped signal interrupts `wait`.
  while wait $_kl_relay; _kl_code=$?; kill -0 $_kl_relay; do :; done
  # When process 1 exits, every other process is killed. Wait, so that the program's children get the grace period too.
  while [ ! -s $_kl_running ] && [ $$ = 1 ] && kill -0 -1; do sleep 0.1 || break; done
  rm -rf "$_kl_dir"
  exit $_kl_code
}

# Runs a function that ends in _kl_exec, and sets _kl_code. Call _kl_collect next.
_kl_run() { # FUNCTION ARGUMENT...
  if [ "$_kl_keeps" = stdout ]; then
    # Stdout is a pipe and not a file, so that a program which opens /dev/stdout again truncates nothing.
    (exec <"$_kl_dir/stdout" 9>&-; _kl_keep_stdout) &
    _kl_reader=$!
    (${_kl_downloads:+_kl_after_downloads} "$@") >"$_kl_dir/stdout"
  else
    (${_kl_downloads:+_kl_after_downloads} "$@")
  fi
  _kl_code=$?
}

# Kills the processes that the program has left behind, as the end of a container would. Puts the result in _kl_kept.
_kl_collect() {
  _kl_reader_code=0 _kl_was_stopped=''
  [ "$_kl_keeps" != stdout ] || _kl_await_reader
  _kl_read_notes
  case "$_kl_code $_kl_keeps ${_kl_uploads:+uploads}" in '0 files '* | 0\ *uploads) _kl_await_writers ;; esac
  if [ -s $_kl_running ]; then
    [ -z "$_kl_pid" ] || kill -KILL "-$_kl_pid"
  else
    _kl_was_stopped=yes
    while [ -n "$_kl_pid" ] && kill -0 "-$_kl_pid"; do sleep 0.1 || break; done
  fi
  [ "$_kl_code" = 0 ] || return
  [ "$_kl_keeps" != files ] || eval "_kl_keep_files $_kl_paths"
  [ $_kl_reader_code = 0 ] || _kl_check_size
  [ -z "$_kl_uploads" ] || _kl_upload
}
