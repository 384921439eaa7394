"""What a reader would see in some HTML."""

from html.parser import HTMLParser


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.pieces = [], []
        self.feed(html)
        self.text = " ".join(words for _, words in self.pieces)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        if data.strip() and self.tags[-1][0] != "style":
            self.pieces.append((self.tags[-1][0], data))

    def within(self, tag):
        return [words for inside, words in self.pieces if inside == tag]

    def attributes(self, name):
        return [attrs[name] for _, attrs in self.tags if name in attrs]
