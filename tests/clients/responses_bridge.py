"""The official SDK, validating strictly. Usage: responses_bridge.py BASE_URL KEY SCENE [ARG...]

Prints the responses that should have been charged, as one line of JSON.
"""

import json
import sys

import openai

base_url, key, scene, *arguments = sys.argv[1:]
responses = openai.OpenAI(
    base_url=base_url, api_key=key, max_retries=0, _strict_response_validation=True
).responses
GREETING = "Hello, world"
TOOLS = [{"type": "function", "name": "weather", "parameters": {"type": "object"}, "strict": False}]
CALLS = [("call_a", "weather", '{"city":"Oslo"}'), ("call_b", "weather", '{"city":"Köln"}')]


def streamed(**request):
    with responses.stream(model="small", **request) as stream:
        events = list(stream)
    assert [event.sequence_number for event in events] == list(range(len(events))), events
    assert [event.type for event in events[:2]] == ["response.created", "response.in_progress"]
    return events


def check_tool_calls(response):
    reasoning, message, *calls = response.output
    assert (response.status, reasoning.type, message.type) == ("completed", "reasoning", "message")
    assert (reasoning.content[0].text, response.output_text) == ("Two cities", GREETING)
    assert [(call.call_id, call.name, call.arguments) for call in calls] == CALLS, calls


def create():
    response = responses.create(model="small", input="Greet me")
    assert (response.status, response.output_text) == ("completed", GREETING), response
    assert responses.retrieve(response.id).to_dict() == response.to_dict()
    responses.delete(response.id)
    try:
        responses.retrieve(response.id)
    except openai.NotFoundError:
        return [response]
    raise AssertionError("a deleted response was found")


def stream():
    events = streamed(input="tools", tools=TOOLS)
    assert events[-1].type == "response.completed", events[-1]
    response = events[-1].response
    check_tool_calls(response)
    calls = [("function_call_arguments", text) for _, _, text in CALLS]
    for index, (kind, text) in enumerate(
        [("reasoning_text", "Two cities"), ("output_text", GREETING), *calls]
    ):
        own = [event for event in events if getattr(event, "output_index", None) == index]
        names = [event.type.removeprefix("response.") for event in own]
        inner = [f"{kind}.delta", f"{kind}.delta", f"{kind}.done"]
        # A reasoning item need not announce its part.
        if kind == "output_text" or "content_part.added" in names:
            inner = ["content_part.added", *inner, "content_part.done"]
        assert names == ["output_item.added", *inner, "output_item.done"], names
        assert "".join(event.delta for event in own if event.type.endswith(".delta")) == text
        assert {event.item_id for event in own[1:-1]} == {response.output[index].id}
    check_tool_calls(responses.retrieve(response.id))

    last = streamed(input="cut")[-1]
    assert (last.type, last.response.error.code) == ("response.failed", "server_error"), last
    return [response]


def tools():
    first = responses.create(model="small", input="tools", tools=TOOLS)
    check_tool_calls(first)
    outputs = [
        {"type": "function_call_output", "call_id": call.call_id, "output": sky}
        for call, sky in zip(first.output[2:], ["snow", "rain"], strict=True)
    ]
    resent = [{"role": "user", "content": "tools"}, *first.output, *outputs]
    return [
        first,
        responses.create(model="small", tools=TOOLS, input=outputs, previous_response_id=first.id),
        responses.create(model="small", tools=TOOLS, input=resent),
    ]


def begin():
    first = responses.create(model="small", input="one", instructions="Be brief")
    return [first, streamed(input="two", previous_response_id=first.id)[-1].response]


def resume(previous):
    third = responses.create(
        model="small", input="three", instructions="Be kind", previous_response_id=previous
    )
    assert (third.previous_response_id, third.output_text) == (previous, GREETING), third
    return [third]


scenes = {play.__name__: play for play in [create, stream, tools, begin, resume]}
charged = scenes[scene](*arguments)
print(json.dumps([{"id": response.id, "usage": response.usage.to_dict()} for response in charged]))
