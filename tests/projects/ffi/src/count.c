void count_in_c(unsigned *counter) {
  *counter += 1; // <- site
}
