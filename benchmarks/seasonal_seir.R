# Prints deSolve's fastest method that reaches 1e-7, then its time, error and set-up time.
library(deSolve)
seconds <- function(work) { began <- Sys.time(); work(); as.numeric(Sys.time() - began, units = "secs") }
setup <- seconds(function() system("R CMD SHLIB seasonal_seir.c", ignore.stdout = TRUE))
dyn.load(paste0("seasonal_seir", .Platform$dynlib.ext))
exact <- scan("exact.txt", quiet = TRUE)
times <- seq(0, 50, length.out = 2601)

fastest <- list(time = Inf)
for (method in c("lsoda", "adams", "vode", "ode45")) {
  for (rtol in 10^-(6:13)) {
    run <- function() ode(c(0.06, 0.001, 0.001, 0.938), times, "slopes", NULL, method = method,
                          dllname = "seasonal_seir", initfunc = NULL, rtol = rtol, atol = rtol * 1e-6)
    error <- max(abs(run()[, 4] / exact - 1))
    if (error <= 1e-7) {
      time <- min(replicate(30, seconds(run)))
      if (time < fastest$time) fastest <- list(method = method, time = time, error = error)
      break
    }
  }
}
cat(fastest$method, fastest$time, fastest$error, setup, "\n")
