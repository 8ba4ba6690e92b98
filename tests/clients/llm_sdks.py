"""Whole and streamed calls from the official SDKs. Usage: llm_sdks.py BASE_URL KEY"""

import sys

import anthropic
import openai

base_url, key = sys.argv[1:]
GREETING = "Hello, world"
messages = [{"role": "user", "content": "Greet me"}]

gpt = openai.OpenAI(base_url=f"{base_url}/v1", api_key=key)
assert [model.id for model in gpt.models.list()] == ["small", "large"]

completion = gpt.chat.completions.create(model="small", messages=messages)
assert completion.choices[0].message.content == GREETING

chunks = gpt.chat.completions.create(
    model="small", messages=messages, stream=True, stream_options={"include_usage": True}
)
assert "".join(choice.delta.content for chunk in chunks for choice in chunk.choices) == GREETING

assert gpt.responses.create(model="small", input="Greet me").output_text == GREETING

events = gpt.responses.create(model="small", input="Greet me", stream=True)
assert "".join(event.delta for event in events if event.type.endswith(".delta")) == GREETING

assert gpt.embeddings.create(model="small", input="Greet me").data[0].embedding == [0.5, -0.25]

claude = anthropic.Anthropic(base_url=base_url, api_key=key)
assert [model.id for model in claude.models.list()] == ["small", "large"]

message = claude.messages.create(model="small", max_tokens=50, messages=messages)
assert message.content[0].text == GREETING

with claude.messages.stream(model="small", max_tokens=50, messages=messages) as stream:
    assert "".join(stream.text_stream) == GREETING
