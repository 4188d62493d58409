# Prints the part of the installed commands' interface that the argument names, one fact a line.
export LC_ALL=C
archive=$(racewarden flags link | grep -o '/[^ ,]*/libracewarden\.a')

symbols() {
  nm --portability --extern-only --defined-only "${archive%/*}/$1" |
    awk 'NF > 2 { print ($2 ~ /[WV]/ ? "weak" : "global"), $1 }' | sort
}

header() {
  gcc -E -dD -P "$@" -x c racewarden.h | grep -i 'racewarden_\|__asm__' | sed 's/^ *//; s/ *$//'
}

# What a checked process finds in its environment, and in the files beside its journal.
handed() {
  echo "racewarden run $*"
  racewarden run "$@" -- sh -c '
    env | grep ^RACEWARDEN_ | grep -v "^RACEWARDEN_\(CC\|CXX\|CACHE_DIR\)=" | sort |
      sed "s|=$RACEWARDEN_JOURNAL_DIR$|=JOURNAL|; s|=$PWD/|=FOLDER/|" >&3
    for file in "$RACEWARDEN_JOURNAL_DIR".*; do
      [ ! -e "$file" ] || echo "JOURNAL.${file##*.} $(cat "$file")" >&3
    done' 3>&1 2> /dev/null || true
}

case $1 in
  archive) symbols libracewarden.a ;;
  annotations) symbols annotations.o ;;
  exports) tr -d '{};' < "${archive%/*}/exports.list" | grep . | sort ;;
  header)
    header
    header -fsanitize=thread | grep 'define RACEWARDEN_\(ENABLED\|CALL_\)'
    ;;
  flags)
    for line in {compile,link}\ --for\ {gcc,clang}; do
      # shellcheck disable=SC2086 # several words
      racewarden flags $line | tr ' ' '\n' | sed "s|/[^=,]*/|CACHE/|; s|^|$line: |"
    done
    ;;
  environment)
    printf 'race:^legacy_*\ndeadlock:libvendor.so\n' > known.supp
    printf 'version 1\n29c94e567526be8f data-race\n' > known.baseline
    handed --history 8 --lockset --lock-order strict --no-builtin-suppressions --timeout 100
    handed --lock-order off --trace recording
    handed --suppressions known.supp --baseline known.baseline --fail-on data-race,deadlock
    handed --explore 1 --seed 7
    handed --replay s1-6e789e6aa1b965f4-d37c4cc6 --explore-steps 9
    ;;
esac
