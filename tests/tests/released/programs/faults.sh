# Runs one process for each group of faults. The last of them ends in a deadlock.
for fault in clean race heap locks leak handler deadlock; do
  ./faults "$fault" || true
done
