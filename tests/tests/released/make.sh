#!/bin/bash
# Makes the samples and the lists of the interface with a release of Racewarden.
# Usage: make.sh FOLDER_WITH_ITS_COMMANDS ITS_HEADER
set -eu
here=$(realpath "$(dirname "$0")")
PATH=$(realpath "$1"):$PATH
header=$(realpath "$2")

# Results and recordings name the executable, so it is built at a path that says nothing.
work=/tmp/racewarden-sample
mkdir "$work"
trap 'rm -r "$work"' EXIT
cd "$work"
cp "$here"/programs/* "$header" .
export RACEWARDEN_CC=gcc RACEWARDEN_CACHE_DIR=$work/cache

for part in archive annotations header flags environment; do
  bash -e describe.sh "$part" > "$here/interface/$part.txt"
done

sh -e build.sh faults steps
mkdir samples
# Keeps the journals of a run as numbered files, in the order in which the processes started.
keep='number=0
  for file in $(ls -v "$RACEWARDEN_JOURNAL_DIR"); do
    cp "$RACEWARDEN_JOURNAL_DIR/$file" "samples/$0.$((number += 1)).journal"
  done'
racewarden run --lockset --json samples/results.json --trace samples/recording \
  -- sh -c "sh faults.sh; $keep" faults || [ $? = 66 ]
racewarden analyze --json samples/analysis.json samples/recording* || [ $? = 66 ]

racewarden run --lockset --json accepted.json \
  -- sh -c './faults race; ./faults heap; ./faults locks; ./faults leak; ./faults handler' || [ $? = 66 ]
racewarden gate --write-baseline samples/baseline accepted.json

racewarden run --explore 32 --explore-all --explore-jobs 1 \
  -- sh -c 'echo "$RACEWARDEN_SCHEDULE" >> seeds; exec ./steps' > /dev/null 2>&1 || [ $? = 66 ]
while read -r seed; do
  seen=$(racewarden run --json replay.json --replay "$seed" -- ./steps < /dev/null 2> /dev/null) ||
    [ $? = 66 ]
  echo "$(grep -o -m1 's1-[0-9a-f-]*' replay.json) $seen"
done < seeds > samples/tokens.txt

# The records that only an unusual end gives.
token=$(head -n 1 samples/tokens.txt | cut -d ' ' -f 1)
racewarden run --json samples/endings.json -- sh -c "
  RACEWARDEN_SCHEDULE=$token ./steps
  RACEWARDEN_SCHEDULE=$token RACEWARDEN_SCHEDULE_STEPS=5 ./steps
  RACEWARDEN_OPTIONS=report_bugs=0 ./faults none
  RACEWARDEN_OPTIONS=exitcode=none ./faults none
  RACEWARDEN_OPTIONS=snapshot_signal=1 ./faults stall &
  sleep 2; /bin/kill -q 0 -s 64 \$!; sleep 2; kill -KILL \$!
  $keep" endings || [ $? = 66 ]

rm -rf "$here/samples"
cp -r samples "$here"
