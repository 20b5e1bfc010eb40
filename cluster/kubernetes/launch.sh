#!/bin/sh
# Creates a DaskJob, waits for its outcome, prints its log and deletes it. Exits with 0 only if it succeeded.
#
#     launch.sh daskjob.yaml

set -eu
manifest=${1:?usage: launch.sh DASKJOB.yaml}

remove() { kubectl delete --filename "$manifest" --ignore-not-found --cascade=foreground; }
show() { kubectl get --filename "$manifest" --ignore-not-found --output "jsonpath=$1"; }

# A launcher that was killed leaves its DaskJob behind. The new one goes on with the same target.
remove
trap remove EXIT
trap 'exit 130' INT
trap 'exit 143' TERM
kubectl create --filename "$manifest"

silences=0
while :; do
  status=$(show 'is {.status.jobStatus}') || status=unknown  # the API server may be away for a moment
  case $status in
    'is Successful' | 'is Failed') break ;;
    '') echo "The DaskJob is gone: someone has deleted it." >&2; exit 1 ;;
    unknown) silences=$((silences + 1)) ;;
    *) silences=0 ;;
  esac
  [ "$silences" -lt 60 ] || { echo "The API server has not answered 60 times in a row." >&2; exit 1; }
  sleep "${POLL_SECONDS:-10}"
done
kubectl logs "$(show '{.status.jobRunnerPodName}')" || true
[ "$status" = 'is Successful' ]
