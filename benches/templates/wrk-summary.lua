-- Prints wrk's result as one line of JSON. It runs after the load, so it costs the load nothing.
function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"responses":%d,"seconds":%f,"p99_ms":%f,"error_responses":%d,'
      .. '"socket_errors":{"connect":%d,"read":%d,"write":%d,"timeout":%d}}',
    summary.requests, summary.duration / 1e6, latency:percentile(99) / 1e3, errors.status,
    errors.connect, errors.read, errors.write, errors.timeout))
end
