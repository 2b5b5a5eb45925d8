#!/bin/sh
# Moves a step's files with rclone. programs/transfers.py puts settings before this text, and calls after it.
#
# After a failure the script prints one line on stdout, which becomes the step's error, and exits with 1. In each
# function, URL is only for messages, and REMOTE is the same place in rclone's own form.
# shellcheck disable=SC2154,SC2015
export TZ=UTC LC_ALL=C HOME="${HOME:-/}" PATH="$tools${tools:+:}$PATH:/usr/local/bin:/usr/bin:/bin"
# The step's image may have no certificates. Go reads those of the image as well.
[ ! -f "$tools/certificates" ] || export SSL_CERT_FILE="${SSL_CERT_FILE:-$tools/certificates}"
endpoint=${endpoint:-${AWS_ENDPOINT_URL_S3:-$AWS_ENDPOINT_URL}}
provider=${endpoint:+Other}

default() { # NAME VALUE
  eval "export $1=\"\${$1-\$2}\""
}
default RCLONE_S3_ENDPOINT "$endpoint"
default RCLONE_S3_PROVIDER "${provider:-AWS}"
default RCLONE_S3_REGION "${AWS_REGION:-$AWS_DEFAULT_REGION}"
default RCLONE_AZUREBLOB_ACCOUNT "$AZURE_STORAGE_ACCOUNT"
default RCLONE_AZUREBLOB_KEY "$AZURE_STORAGE_KEY"
default RCLONE_CONTIMEOUT 10s
default RCLONE_TIMEOUT 1m
default RCLONE_LOW_LEVEL_RETRIES 3
# The NO_CHECK settings keep rclone from creating a bucket whose name was mistyped. With NO_SET_MODTIME, a file in a
# plain folder has the time of its upload, as an object has.
for setting in S3_ENV_AUTH S3_NO_CHECK_BUCKET GCS_ENV_AUTH GCS_NO_CHECK_BUCKET GCS_BUCKET_POLICY_ONLY \
  AZUREBLOB_ENV_AUTH AZUREBLOB_NO_CHECK_CONTAINER LOCAL_NO_SET_MODTIME; do
  default "RCLONE_$setting" true
done

fail() {
  printf '%.1800s\n' "cannot $task: $*" | tr '\n' ' '
  printf '%.1800s\n' "kubeloop: cannot $task: $*" >&2
  exit 1
}

# Says in the log, and so in status, what takes this long. A later line shows that it is over.
announce_if_slow() { # WORDS
  (
    trap 'kill $! 2>/dev/null; [ -z "$said" ] || echo "kubeloop: no longer $1" >&2; exit' TERM
    said=''
    sleep 5 &
    wait $!
    said=yes
    echo "$busy $1" >&2
    sleep 2000000 &
    wait $!
  ) >/dev/null &
  announcer=$!
  trap 'kill $announcer; wait' EXIT
}

# Sets `detail` to rclone's last error, without its prefixes and without anything that could be a credential.
read_detail() {
  detail=$(printf '%s\n' "$printed" | sed -E '/^([{}]|	"(path|status)": .*)?$/d' | tail -n 1 | sed -E '
    s/^	"error": "(loopback: call failed: )?(.*)",$/\2/; s/\\"/"/g; s/^[0-9/]+ [0-9:]+ ([A-Z]+ ?: )?//
    s/^Attempt [0-9/]+ failed with [0-9]+ errors and: //; s/ RequestID: [^,]*, HostID: [^,]*,//
    s/^Failed to rc.*loopback call failed: //
    s#(https?://)[^/" ]*@#\1#g; s#(https?://[^?" ]*)\?[^" ]*#\1#g')
  for secret in "$AWS_ACCESS_KEY_ID" "$AWS_SECRET_ACCESS_KEY" "$AWS_SESSION_TOKEN" "$AZURE_STORAGE_KEY"; do
    while [ ${#secret} -gt 7 ] && [ "${detail#*"$secret"}" != "$detail" ]; do
      detail=${detail%%"$secret"*}...${detail#*"$secret"}
    done
  done
}

# Fails if another try would end in the same way. rclone has one exit code for most errors, so its text has to decide.
fail_if_permanent() { # EXIT_CODE
  case "$1 $detail" in
  *'no space left'* | *'remaining disk space'* | *'disk quota exceeded'*) fail "the disk is full: $detail" ;;
  *[Cc]ode:\ 40[13]* | *Error\ 40[13]* | *RESPONSE\ 40[13]* | *failed:\ 40[13]*)
    fail "access is denied, so check the credentials, their rights and the bucket's name: $detail" ;;
  *'no EC2 IMDS role'* | *'could not find default credentials'*) fail "there are no credentials: set storage.envFrom" ;;
  3\ * | *NoSuchBucket* | *ContainerNotFound*) fail "there is no such bucket or folder" ;;
  4\ * | *failed:\ 404*) fail "there is no such object, or no such bucket. The URL of a folder ends in /, and * is literal" ;;
  *'is a directory'*) fail "$detail. The URL of a folder ends in /" ;;
  *'unsupported transport'*) fail "this old rclone cannot use AWS_CA_BUNDLE: set RCLONE_CA_CERT in its place" ;;
  137\ *) fail "rclone was killed, perhaps for lack of memory: raise resources.limits.memory" ;;
  *[Cc]ode:\ 408* | *[Cc]ode:\ 429* | *Error\ 429* | *failed:\ 408* | *failed:\ 429* | *RequestTimeout*) ;;
  *[Cc]ode:\ [34]* | *Error\ 4* | *RESPONSE\ 4* | *failed:\ 4* | *x509:* | *'to HTTPS client'* | *'permission denied'* | *'read-only file'* | \
    *'a directory'* | *'no such file'* | *'name too long'* | *'not a regular file'* | *'unknown flag'* | [27]\ * | 12[67]\ *)
    fail "$detail" ;;
  esac
}

# Runs rclone until it succeeds. Its stdout goes to the file `into`, if that is set.
try() { # ARGUMENT...
  deadline='' pause=1
  until printed=$(
    exec 2>&1 </dev/null
    [ -z "$into" ] || exec >"$into"
    exec rclone --config /dev/null --quiet --retries 1 --copy-links --use-server-modtime "$@"
  ); do
    code=$?
    read_detail
    fail_if_permanent $code
    now=$(date +%s)
    [ "$now" -lt "${deadline:=$((now + retry_seconds))}" ] || fail "$detail (gave up after $retry_seconds s)"
    printf '%.1800s\n' "$waiting cannot $task: $detail" >&2
    sleep $pause
    [ $pause -ge 8 ] || pause=$((pause * 2))
  done
  [ -z "$deadline" ] || echo "kubeloop: the storage answers again" >&2
  into=''
}

# `rclone copyto` would take a missing object for an empty folder, and succeed.
copy_file() { # FOLDER NAME FOLDER NAME
  try --no-check-dest rc --loopback operations/copyfile "srcFs=$1" "srcRemote=$2" "dstFs=$3" "dstRemote=$4"
}

download_file() { # URL REMOTE_FOLDER NAME PATH
  task="download $1"
  copy_file "$2" "$3" "$data" "$4"
}

download_web() { # URL FULL_URL PATH
  task="download $1"
  try copyurl "$2" "$data/$3"
}

download_folder() { # URL REMOTE PATH
  task="download $1"
  try lsf "$2"
  [ -n "$printed" ] || fail "there is no object in this folder"
  try copy "$2" "$data/$3"
}

# Downloads the artifacts of many items with one rclone. LIST has a line for each: its folder under REMOTE, and its
# path. No other folder there is fetched. The filter is a list of files, since rclone would try each pattern on each file.
gather() { # URL REMOTE LIST
  task="download $1" staging=$data/.kubeloop-gather
  mkdir -p "$staging/wanted" && into=$staging/all || fail "the disk is full"
  try lsf --recursive --files-only "$2"
  while read -r member _; do
    true >"$staging/wanted/$member" || fail "the disk is full"
  done <"$3"
  (while IFS= read -r file; do
    [ ! -f "$staging/wanted/${file%%/*}" ] || printf '%s\n' "$file" || exit
  done) <"$staging/all" >"$staging/chosen" || fail "the disk is full"
  try copy --transfers 16 --files-from-raw "$staging/chosen" "$2" "$staging/files"
  while read -r member path; do
    [ -d "$staging/files/$member" ] || fail "its folder $member/ is gone: it may have expired"
    case $path in */*) [ -d "$data/${path%/*}" ] || mkdir -p "$data/${path%/*}" ;; esac
    mv "$staging/files/$member" "$data/$path" || fail "$path cannot be written"
  done <"$3"
  rm -rf "$staging"
}

upload() { # URL PATH REMOTE_FOLDER NAME REMOTE
  task="upload $2 to $1"
  if [ -d "$data/$2" ]; then
    has_files "$2" || echo "kubeloop: the folder $2 is empty, so nothing is uploaded to $1" >&2
    try copy --no-check-dest "$data/$2" "$5"
  elif [ -f "$data/$2" ]; then
    copy_file "$data" "$2" "$3" "$4"
  else
    fail "the program did not write it in \$KUBELOOP_DATA"
  fi
}

# Object storage has no empty folders, and a later step must be able to tell one from an artifact that has expired.
keep_if_empty() { # PATH
  [ ! -d "$data/$1" ] || has_files "$1" || true >"$data/$1/.keep"
}

has_files() { # PATH
  [ -n "$(find "$data/$1/" ! -type d | head -n 1)" ]
}

# Writes the lines of JSON that follow the line AFTER to a gzipped file, as many as fit in a step's output. If some are
# left, the last line is `more`. engine/nodes/loop/listing.py reads this.
list() { # URL REMOTE PATTERN AFTER PATH LINES BYTES
  task="list $1" into=$data/all lines=$6
  export RCLONE_LOCAL_NO_SET_MODTIME=false # It would round the times to seconds.
  try lsjson --recursive --files-only --no-mimetype --include "$3" "$2"
  sed -n 's/,"Name":.*,"Size":/,"Size":/; s/,"IsDir":.*/}/p' "$data/all" >"$data/short" &&
    AFTER=$4 awk '$0 > ENVIRON["AFTER"] ""' "$data/short" >"$data/all" &&
    sort "$data/all" >"$data/short" || fail "the listing does not fit on the disk or in memory: see storage.resources"
  while :; do
    awk -v lines="$lines" 'NR > lines { print "more"; exit } { print }' "$data/short" | gzip >"$data/$5" ||
      fail "the disk is full"
    [ $(($(wc -c <"$data/$5"))) -gt "$7" ] || break
    lines=$((lines / 2))
  done
}

compress() { # PATH
  gzip <"$data/$1" >"$data/compressed" && mv "$data/compressed" "$data/$1" || fail "the disk is full"
}

into=''
