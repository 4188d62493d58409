# Builds the programs that the arguments name, with source paths that are relative to this folder.
for name in "$@"; do
  racewarden cc -w -g -O0 -fdebug-prefix-map="$PWD=." -pthread -o "$name" "$name.c"
done
