# Three actors that ask for nothing, so they fit any machine. `make demo` uses this.
root: app
loci:
  app:
  worker:
  db:
