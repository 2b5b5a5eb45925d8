#!/bin/sh
# Runs a step's program as process 1 must: it passes signals on, and hands stdout back to the operator.
#   wrapper.sh ROOM LIMIT PARTS SCRIPT [INTERPRETER ARGUMENT] WORD...
# ROOM: bytes of output that fit the termination message, or 0 to keep none. LIMIT: the largest output.
# PARTS: a folder of files in pieces, or empty. SCRIPT: if not empty, is saved and run by INTERPRETER.
# Names start with _kl_, since assigning to a variable that the step has set would change it for the program.
_kl_room=$1 _kl_limit=$2 _kl_parts=$3 _kl_script=$4
shift 4
_kl_dir=${KUBELOOP_SCRATCH:-/dev/shm}/kubeloop.$$
_kl_result=${KUBELOOP_RESULT:-/dev/termination-log}
case $0 in /kubeloop/*) export PATH="$PATH:${0%/*}" ;; esac
trap 'exit 143' TERM INT QUIT HUP

_kl_fail() {
  echo "kubeloop: $1. If the image lacks basic tools, set injectShell: true" >&2
  exit 125
}

_kl_signal() {
  trap '' TERM
  if [ $$ = 1 ]; then kill -TERM -1; else kill -TERM 0 ${_kl_setsid:+"-$_kl_program"}; fi 2>/dev/null
}

# A trapped signal interrupts `wait`.
_kl_wait() {
  wait "$1"
  _kl_status=$?
  while kill -0 "$1" 2>/dev/null; do
    wait "$1"
    _kl_status=$?
  done
}

if [ -n "$_kl_parts" ]; then
  for _kl_file in "$_kl_parts"/*; do
    cat "$_kl_file"/* >"$KUBELOOP_FILES/${_kl_file##*/f-}" || _kl_fail "cannot put its files together"
  done
fi
if [ -n "$_kl_script" ] || [ "$_kl_room" != 0 ]; then
  mkdir -p "$_kl_dir" || _kl_fail "cannot write to $_kl_dir"
fi
if [ -n "$_kl_script" ]; then
  printf %s "$_kl_script" >"$_kl_dir/script"
  _kl_interpreter=$1 _kl_argument=$2
  shift 2
  set -- "$_kl_interpreter" ${_kl_argument:+"$_kl_argument"} "$_kl_dir/script" "$@"
fi

# In a session of its own, the program's `kill 0` does not reach us, so a signal that does has come from its node.
# A terminal would be lost with the old session.
_kl_setsid=
[ -t 1 ] || _kl_setsid=$(command -v setsid)

# A signal that comes while the program is being started is passed on just after.
_kl_stopping=
trap '_kl_stopping=1' TERM INT QUIT HUP
exec 3<&0
if [ "$_kl_room" = 0 ]; then
  (exec $_kl_setsid "$@" <&3 3<&-) &
else
  for _kl_tool in mkfifo tee head wc base64 sha256sum; do
    command -v $_kl_tool >/dev/null || _kl_fail "keeping the output needs $_kl_tool"
  done
  mkfifo "$_kl_dir/stdout" "$_kl_dir/copy" || _kl_fail "cannot make a pipe in $_kl_dir"
  # Opening a pipe waits for its other end. In this order, both helpers ignore TERM before the program starts.
  (trap '' TERM; exec 4>"$_kl_dir/copy"; exec tee "$_kl_dir/copy" <"$_kl_dir/stdout") &
  # Past the limit it is only counted.
  (trap '' TERM; exec <"$_kl_dir/copy"; head -c $((_kl_limit + 1)) >"$_kl_dir/kept"; wc -c >"$_kl_dir/rest") &
  _kl_keeper=$!
  { (exec $_kl_setsid "$@" <&3 3<&-) & } >"$_kl_dir/stdout"
fi
_kl_program=$!
trap '_kl_stopping=1; _kl_signal' TERM INT QUIT HUP
[ -z "$_kl_stopping" ] || _kl_signal
_kl_wait $_kl_program
_kl_code=$_kl_status _kl_was_stopped=${_kl_setsid:+$_kl_stopping}

if [ "$_kl_room" != 0 ]; then
  # Something left in the background may hold stdout open. It gets a moment to finish writing.
  (sleep 2; _kl_signal) >/dev/null 2>&1 &
  _kl_watchdog=$!
  _kl_wait "$_kl_keeper"
  kill -KILL $_kl_watchdog 2>/dev/null
fi
# When process 1 exits all else is killed, so the program's children get their grace period too.
while [ -n "$_kl_stopping" ] && [ $$ = 1 ] && kill -0 -1 2>/dev/null; do sleep 0.1 || break; done
if [ "$_kl_code" = 0 ] && [ -n "$_kl_was_stopped" ]; then
  echo kubeloop-stopped >"$_kl_result"
  exit 0
fi
[ "$_kl_code" = 0 ] && [ "$_kl_room" != 0 ] || exit "$_kl_code"

_kl_size=$(($(wc -c <"$_kl_dir/kept") + $(head -c 99 "$_kl_dir/rest")))
if [ $_kl_size -gt "$_kl_limit" ]; then
  echo "kubeloop-output over $_kl_size"
elif [ $_kl_size -le "$_kl_room" ]; then
  echo "kubeloop-output here $_kl_size $(base64 -w 0 <"$_kl_dir/kept")"
else
  _kl_sum=$(sha256sum <"$_kl_dir/kept")
  echo "kubeloop-output log $_kl_size ${_kl_sum%% *}"
  # Each line is marked, since stderr has a pipe of its own, and what is still in it lands between them.
  # They are long, since each costs the log some 40 bytes. The first is empty, to end a line that the program left open.
  _kl_mark=$(printf 'kubeloop-frame %.16s ' "$_kl_sum")
  # shellcheck disable=SC2046
  { printf "$_kl_mark%s\n" '' $(base64 -w 16000 <"$_kl_dir/kept"); _kl_flush "$_kl_mark"; } >&4
fi 4>&1 >"$_kl_result"
