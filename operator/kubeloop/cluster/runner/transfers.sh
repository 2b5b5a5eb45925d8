#!/bin/sh
# Makes process.sh run a program's downloads before it, and its uploads after it. _kl_transfer_functions is the text of
# programs/transfer.sh, and _kl_downloads and _kl_uploads are calls of those functions.
# shellcheck disable=SC2154,SC2034  # This file shares its variables with process.sh.

# A transfer starts as the program does, so that a stop or a timeout reaches it in the same way.
_kl_transfer() { # CALLS
  _kl_why=$(_kl_exec "$0" -c "$_kl_transfer_functions$1") && return
  if [ -n "$_kl_why" ]; then
    printf 'error transfer %s\n' "$_kl_why"
  elif [ -s "$_kl_running" ]; then
    echo "error transfer its transfer was killed, perhaps for lack of memory"
  fi >>"$_kl_notes"
  return 125
}

_kl_after_downloads() { # FUNCTION ARGUMENT...
  _kl_transfer "$_kl_downloads" && "$@"
}

_kl_upload() {
  [ -z "$_kl_error$_kl_late$_kl_was_stopped" ] || return
  _kl_was_cut=$_kl_cut
  _kl_transfer "$_kl_uploads"
  _kl_code=$?
  _kl_read_notes
  _kl_cut=$_kl_was_cut
  [ -s "$_kl_running" ] || _kl_was_stopped=yes
}

# In a pack, no attempt may see the files of another.
_kl_empty_data_folder() {
  set -- "$KUBELOOP_DATA"/* "$KUBELOOP_DATA"/.[!.]* "$KUBELOOP_DATA"/..?*
  for _kl_path; do
    shift
    [ "${_kl_path##*/}" = lost+found ] || set -- "$@" "$_kl_path"
  done
  rm -rf -- "$@" || { chmod -R u+rwx -- "$@"; rm -rf -- "$@"; } || _kl_fail transfer "an earlier item's files cannot be removed"
  # The program may have been started in a folder that is now gone.
  [ -d "$PWD" ] || { mkdir -p "$PWD" && cd "$PWD"; } || _kl_fail files
}
