// Looks at the page in the frame, and replaces the frame with a JSON list of its faults.

// The narrowest that is promised; the narrowest with the tables' larger font; and a common one.
const WIDTHS_PX = [1000, 1151, 1300];
const SLACK_PX = 1;

const named = (element) => `${element.localName} "${element.textContent.trim().slice(0, 40)}"`;

function* belowTheFirstScreen(page) {
  for (const element of page.querySelectorAll(".verdict, #failures, #headline")) {
    if (element.getBoundingClientRect().bottom > page.defaultView.innerHeight) {
      yield `below the first screen: ${named(element)}`;
    }
  }
}

function* deadLinks(page) {
  // A frame without an address of its own would follow the link to this harness.
  page.addEventListener("click", (event) => event.preventDefault());
  for (const link of page.querySelectorAll("nav a")) {
    link.click();
    if (!page.querySelector(link.hash)?.closest("details").open) {
      yield `opens nothing: ${named(link)}`;
    }
  }
}

function* cutOff(page) {
  for (const element of page.querySelectorAll("html, body, body :not(svg *, svg)")) {
    if (element.clientWidth && element.scrollWidth > element.clientWidth + SLACK_PX) {
      yield `cut off: ${named(element)}`;
    }
  }
}

function* unreadableLabels(chart) {
  const frame = chart.getBoundingClientRect();
  const labels = [...chart.querySelectorAll("text")].map((text) => [text, text.getBoundingClientRect()]);
  const sharedWidth = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left);
  const sharedHeight = (a, b) => Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top);
  for (const [index, [text, box]] of labels.entries()) {
    if (sharedWidth(box, frame) < box.width - SLACK_PX || sharedHeight(box, frame) < box.height - SLACK_PX) {
      yield `cut off: ${named(text)}`;
    }
    for (const [other, otherBox] of labels.slice(0, index)) {
      if (sharedWidth(box, otherBox) > SLACK_PX && sharedHeight(box, otherBox) > 3 * SLACK_PX) {
        yield `overprinted: ${named(other)} and ${named(text)}`;
      }
    }
  }
}

function* atEachWidth(frame, check) {
  for (const width of WIDTHS_PX) {
    frame.width = width;
    frame.getBoundingClientRect();
    for (const fault of check(frame.contentDocument)) {
      yield `at ${width} px, ${fault}`;
    }
  }
}

function* faults(frame) {
  const page = frame.contentDocument;
  yield* atEachWidth(frame, belowTheFirstScreen);
  yield* deadLinks(page);
  page.querySelectorAll("details").forEach((fold) => (fold.open = true));
  yield* atEachWidth(frame, cutOff);
  // A chart is scaled as a whole, so one width tells of all.
  for (const chart of page.querySelectorAll("figure > svg")) {
    yield* unreadableLabels(chart);
  }
}

window.addEventListener("load", () => {
  document.body.textContent = JSON.stringify([...faults(document.querySelector("iframe"))]);
});
