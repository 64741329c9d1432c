# Runs glmnet with the protocol of peer.py: `Rscript peer.R FOLDER`.
suppressMessages(library(glmnet))
folder <- commandArgs(trailingOnly = TRUE)[1]
numbers <- function(name, kind = "double", size = 8) {
  file <- file.path(folder, paste0(name, ".bin"))
  readBin(file, kind, file.size(file) / size, size)
}
about <- scan(file.path(folder, "about.txt"), "", quiet = TRUE)
shape <- as.integer(about[2:3])
x <- if (file.exists(file.path(folder, "rows.bin"))) {
  new("dgCMatrix", i = numbers("rows", "integer", 4), p = numbers("starts", "integer", 4),
      x = numbers("x"), Dim = shape)
} else {
  matrix(numbers("x"), shape[1])
}
y <- numbers("y")
lambdas <- numbers("lambdas")
offset <- if (any(numbers("offset") != 0)) numbers("offset")
glmnet.control(fdev = 0, devmax = 1)

cat("ready\n")
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  start <- Sys.time()
  fit <- glmnet(x, y, about[1], offset = offset, lambda = lambdas, standardize = FALSE,
                thresh = as.numeric(line), maxit = 1e7)
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  writeBin(as.vector(as.matrix(coef(fit))), file.path(folder, "path.bin"))
  cat(seconds, "\n")
  flush(stdout())
}
