-- Sends each call with a key picked at random from the file named by the first argument.
local requests = {}

function init(arguments)
  for key in io.lines(arguments[1]) do
    requests[#requests + 1] = wrk.format(nil, nil, { ["X-Api-Key"] = key })
  end
  math.randomseed(os.time())
end

function request()
  return requests[math.random(#requests)]
end
