#!/bin/sh
# Runs the one program of a Job.
#   SCRIPT [INTERPRETER ARGUMENT] WORD...     If SCRIPT is not empty, it is saved and run by INTERPRETER.
# shellcheck disable=SC2154,SC2034  # This file shares its variables with process.sh and results.sh.
_kl_script=$1 _kl_shows_live=yes _kl_needs_log=''
shift

_kl_job() {
  exec 5>&1
  [ "$_kl_keeps" != files ] || eval "_kl_make_output_folders $_kl_paths"
  _kl_run _kl_exec "$@"
  _kl_collect
  if [ "$_kl_keeps" = stdout ]; then
    _kl_show_rest
    [ "$_kl_code" != 0 ] || _kl_check_size
  fi
  if [ "$_kl_code" = 0 ] && [ -n "$_kl_was_stopped" ] && [ -n "$_kl_setsid" ]; then
    echo kubeloop-stopped >"$_kl_message"
  elif [ -n "$_kl_error" ]; then
    printf 'kubeloop-error %s\n' "$_kl_error" >"$_kl_message"
  elif [ "$_kl_code" = 0 ] && [ -n "$_kl_keeps$_kl_uploads" ]; then
    { [ -z "$_kl_cut" ] || echo kubeloop-cut; _kl_return "$_kl_kept"; } >"$_kl_message"
    [ -z "$_kl_needs_log" ] && [ "$_kl_lines" -lt 2000 ] || _kl_let_log_drain
  fi
  exit "$_kl_code"
}

# A ConfigMap holds 1 MiB, so larger files arrive in parts.
[ -z "$_kl_parts" ] || for _kl_file in "$_kl_parts"/*; do
  cat "$_kl_file"/* >"$KUBELOOP_FILES/${_kl_file##*/f-}" || _kl_fail files
done
# shellcheck disable=SC2086
_kl_need $_kl_tools
if ! _kl_make_folder; then
  # With no script to save and no result to return, the program can run as process 1, without the runner.
  [ -n "$_kl_script$_kl_keeps$_kl_transfer_functions" ] || exec "$@"
  _kl_fail scratch "${KUBELOOP_SCRATCH:-$_kl_places}"
fi
if [ -n "$_kl_script" ]; then
  printf %s "$_kl_script" >"$_kl_dir/script" || _kl_fail files
  _kl_interpreter=$1 _kl_argument=$2
  shift 2
  set -- "$_kl_interpreter" ${_kl_argument:+"$_kl_argument"} "$_kl_dir/script" "$@"
fi
_kl_supervise "${_kl_main:-_kl_job}" "$@"
