//! XREAD and XREADGROUP.

use super::groups::{Visit, at_most_all, edit_group};
use super::{group_in, ids, reply_with_entries, reply_with_entry};
use crate::commands::key_spec::read_options;
use crate::commands::view::Key;
use crate::commands::waiter::Wait;
use crate::commands::{Attachment, Call, Error, Outcome, arguments, integer};
use crate::keyspace::values::stream::{Pending, StreamEntry, StreamId};
use crate::keyspace::values::{End, Kind, Reader, Stream};
use crate::keyspace::{Blob, UnixMillis};
use crate::resp::parse_integer;

struct Options<'a> {
    count: usize,
    timeout: Option<Option<UnixMillis>>,
    /// The group and the consumer.
    reader: Option<(&'a [u8], &'a [u8])>,
    needs_ack: bool,
    first_key: usize,
    key_count: usize,
}

impl<'a> Options<'a> {
    fn parse(call: &Call<'a>, is_group: bool) -> Outcome<Self> {
        let only_for_groups = |option| {
            Error::new(format!("ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."))
        };
        let mut options =
            Self { count: usize::MAX, timeout: None, reader: None, needs_ack: true, first_key: 0, key_count: 0 };
        for index in read_options(call.args) {
            match (&call.args[index].to_ascii_uppercase()[..], call.args.len() - index - 1) {
                (b"BLOCK", 1..) => {
                    let millis = parse_integer(&call.args[index + 1]);
                    let millis = millis.ok_or(Error::fixed("ERR timeout is not an integer or out of range"))?;
                    options.timeout = Some(arguments::timeout(millis, call.keys.now)?);
                }
                (b"COUNT", 1..) => {
                    options.count =
                        Some(integer(&call.args[index + 1])?).filter(|n| *n > 0).map_or(usize::MAX, |n| n as usize);
                }
                (b"GROUP", 2..) if is_group => {
                    options.reader = Some((call.args.at(index + 1), call.args.at(index + 2)))
                }
                (b"GROUP", 2..) => return Err(only_for_groups("GROUP")),
                (b"NOACK", _) if is_group => options.needs_ack = false,
                (b"NOACK", _) => return Err(only_for_groups("NOACK")),
                (b"STREAMS", rest @ 1..) if rest % 2 == 0 => {
                    (options.first_key, options.key_count) = (index + 1, rest / 2)
                }
                (b"STREAMS", 1..) => {
                    let (name, mark) = (call.command.name, if is_group { '>' } else { '$' });
                    return Err(Error::new(format!(
                        "ERR Unbalanced '{name}' list of streams: for each stream key an ID or '{mark}' must be specified."
                    )));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        match options.key_count {
            0 => Err(Error::SYNTAX),
            _ if is_group && options.reader.is_none() => Err(Error::fixed("ERR Missing GROUP option for XREADGROUP")),
            _ => Ok(options),
        }
    }

    /// Each key, with the argument that says where to read from.
    fn sources(&self, call: &Call<'a>) -> Vec<(Key<'a>, &'a [u8])> {
        (self.first_key..).take(self.key_count).map(|at| (call.key(at), call.args.at(at + self.key_count))).collect()
    }

    /// Waits if it may, and else says that there is nothing. `ids` stand in for the request's own.
    fn wait(&self, call: &mut Call, ids: impl Iterator<Item = Blob>) {
        let (key_count, wakes_on_loss) = (self.key_count, self.reader.is_some());
        let is_waiting = self.timeout.is_some_and(|deadline| {
            call.block(|args| {
                let args = args.rest(0).take(self.first_key + key_count).map(Blob::from).chain(ids).collect();
                Wait { args, kind: Kind::Stream, key_count, deadline, wakes_on_loss }
            })
        });
        if !is_waiting {
            call.reply.null_array();
        }
    }
}

pub fn xread(call: &mut Call) -> Outcome {
    const ONLY_FOR_GROUPS: Error = Error::fixed(
        "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
    );
    let (options, mut sources) = (Options::parse(call, false)?, Vec::new());
    for (key, id) in options.sources(call) {
        let stream: Option<&Stream> = call.keys.read(key)?;
        sources.push(match id {
            b"$" => (key, stream.map_or(StreamId::MIN, |stream| stream.last_id)),
            b">" => return Err(ONLY_FOR_GROUPS),
            id => (key, ids::strict(id)?),
        });
    }
    let news = |&(key, after): &(Key<'_>, StreamId)| {
        let stream = <Option<&Stream>>::of(call.keys.peek(key))?;
        let mut entries = stream.range(after.next()?..=StreamId::MAX, End::Front).take(options.count).peekable();
        entries.peek().is_some().then(|| (Blob::from(key.name), entries))
    };
    let news: Vec<_> = sources.iter().filter_map(news).collect();
    if news.is_empty() {
        drop(news);
        options.wait(call, sources.iter().map(|(_, id)| id.text()[..].into()));
        return Ok(());
    }
    call.reply.keyed(news.len());
    for (key, entries) in news {
        call.reply.key(&key);
        reply_with_entries(&mut call.reply, entries);
    }
    Ok(())
}

pub fn xreadgroup(call: &mut Call) -> Outcome {
    const MEANINGLESS: Error = Error::fixed(
        "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer by \
         specifying a proper ID, or use the > ID to get new messages. The $ ID would just return an empty result set.",
    );
    let (options, mut sources) = (Options::parse(call, true)?, Vec::new());
    let (group, consumer) = options.reader.expect("checked");
    for (key, id) in options.sources(call) {
        let found = call.keys.find_to_read_as(key, Kind::Stream)?;
        group_in(call, found, group, " in XREADGROUP with GROUP option")?;
        sources.push(match id {
            b">" => (key, None),
            b"$" => return Err(MEANINGLESS),
            id => (key, Some(ids::strict(id)?).filter(|id| *id != StreamId::MAX)),
        });
    }
    let mut answers = Vec::new();
    for (key, history_after) in sources {
        let visit = Visit { found: call.keys.find_quietly(key), group, consumer };
        let ids = match history_after {
            Some(after) => read_history(call, &visit, after, options.count),
            None => read_news(call, &visit, &options),
        };
        answers.extend((history_after.is_some() || !ids.is_empty()).then_some((key, ids)));
    }
    if answers.is_empty() {
        options.wait(call, std::iter::repeat_n(b">"[..].into(), options.key_count));
        return Ok(());
    }
    call.reply.keyed(answers.len());
    answers.into_iter().for_each(|(key, ids)| reply_with_ids(call, key, &ids));
    Ok(())
}

/// Delivers what the consumer has pending once more.
fn read_history(call: &mut Call, visit: &Visit, after: StreamId, count: usize) -> Vec<StreamId> {
    let (stream, group) = visit.state(call);
    let owned = group.consumers.get(visit.consumer).map(|consumer| &consumer.pending);
    let later = owned.into_iter().flat_map(|ids| ids.range(ids.partition_point(|id| *id <= after)..ids.len()));
    let ids: Vec<_> = later.copied().take(count).collect();
    let again = |old: &Pending| Pending {
        delivered_at: call.keys.now,
        deliveries: old.deliveries.saturating_add(1),
        ..old.clone()
    };
    let present = ids.iter().filter(|id| stream.get(**id).is_some());
    let deliveries: Vec<_> = present.filter_map(|id| group.pending.find(id)).map(again).collect();
    visit.deliver(call, &deliveries);
    ids
}

fn read_news(call: &mut Call, visit: &Visit, options: &Options) -> Vec<StreamId> {
    let (stream, group) = visit.state(call);
    let unread = group.last_id.next().into_iter().flat_map(|first| stream.range(first..=StreamId::MAX, End::Front));
    let ids: Vec<_> = unread.map(|entry| entry.id).take(options.count).collect();
    let is_waiting = matches!(call.attachment, Some(Attachment::Waiter(waiter)) if waiter.wait().is_some());
    if ids.is_empty() && is_waiting {
        return ids;
    }
    let advance = |(last_id, count), id: &StreamId| (*id, stream.count_after_reading(last_id, count, *id));
    let (last_id, count) = ids.iter().fold((group.last_id, group.entries_read), advance);
    let position = (last_id, if ids.is_empty() { count } else { at_most_all(count, Some(stream), call) });
    edit_group(call, visit.found, visit.group, |group| (group.last_id, group.entries_read) = position);
    let (consumer, delivered_at) = (Blob::from(visit.consumer), call.keys.now);
    let deliver = |id: &StreamId| Pending { id: *id, consumer: consumer.clone(), delivered_at, deliveries: 1 };
    let deliveries: Vec<_> = ids.iter().filter(|_| options.needs_ack).map(deliver).collect();
    visit.deliver(call, &deliveries);
    if !deliveries.is_empty() {
        visit.note_activity(call);
    }
    if !ids.is_empty() {
        visit.propagate_position(call, options.needs_ack);
    }
    ids
}

/// `ids` ascend. One whose entry is gone has a null for its fields.
fn reply_with_ids(call: &mut Call, key: Key, ids: &[StreamId]) {
    let stream = <Option<&Stream>>::of(call.keys.peek(key)).expect("it was read");
    call.reply.key(key.name);
    call.reply.array(ids.len());
    let mut following = None;
    for id in ids {
        // New entries are consecutive, so most need no search.
        let next = following.as_mut().and_then(Iterator::next).filter(|entry: &StreamEntry| entry.id == *id);
        let entry = next.or_else(|| following.insert(stream.range(*id..=StreamId::MAX, End::Front)).next());
        if let Some(entry) = entry.filter(|entry| entry.id == *id) {
            reply_with_entry(&mut call.reply, &entry);
        } else {
            call.reply.array(2);
            call.reply.bulk(id.text());
            call.reply.null_array();
        }
    }
}
