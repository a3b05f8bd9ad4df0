//! Reads what Lua 5.1's compiler made of a script, in this machine's byte order.

const HEADER_BYTES: usize = 12;

pub struct Prototype<'a> {
    pub upvalue_count: usize,
    pub register_count: usize,
    pub code: Vec<Instruction>,
    /// Those that are strings.
    pub constants: Vec<Option<&'a [u8]>>,
    pub children: Vec<Prototype<'a>>,
}

impl<'a> Prototype<'a> {
    pub fn read(dump: &'a [u8]) -> Option<Self> {
        Reader(dump.get(HEADER_BYTES..)?).prototype()
    }
}

#[derive(Clone, Copy)]
pub struct Instruction(u32);

/// Those that do the same to registers and to the flow are one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Move,
    LoadConstant,
    LoadBoolean,
    LoadNil,
    GetUpvalue,
    GetGlobal,
    GetTable,
    SetOuter,
    SetTable,
    NewTable,
    Method,
    Arithmetic,
    Unary,
    Concatenate,
    Jump,
    Compare,
    TestAndSet,
    Call,
    Return,
    ForLoop,
    ForPrepare,
    IteratorLoop,
    SetList,
    Close,
    Closure,
    Varargs,
}

impl Instruction {
    /// An operand from here up names a constant and not a register.
    pub const FIRST_CONSTANT: usize = 256;

    pub fn operation(self) -> Option<Operation> {
        Some(match self.0 & 0x3f {
            0 => Operation::Move,
            1 => Operation::LoadConstant,
            2 => Operation::LoadBoolean,
            3 => Operation::LoadNil,
            4 => Operation::GetUpvalue,
            5 => Operation::GetGlobal,
            6 => Operation::GetTable,
            7 | 8 => Operation::SetOuter,
            9 => Operation::SetTable,
            10 => Operation::NewTable,
            11 => Operation::Method,
            12..=17 => Operation::Arithmetic,
            18..=20 => Operation::Unary,
            21 => Operation::Concatenate,
            22 => Operation::Jump,
            23..=26 => Operation::Compare,
            27 => Operation::TestAndSet,
            28 | 29 => Operation::Call,
            30 => Operation::Return,
            31 => Operation::ForLoop,
            32 => Operation::ForPrepare,
            33 => Operation::IteratorLoop,
            34 => Operation::SetList,
            35 => Operation::Close,
            36 => Operation::Closure,
            37 => Operation::Varargs,
            _ => return None,
        })
    }

    /// A, B and C.
    pub fn operands(self) -> [usize; 3] {
        [self.0 >> 6 & 0xff, self.0 >> 23, self.0 >> 14 & 0x1ff].map(|operand| operand as usize)
    }

    /// B and C as one.
    pub fn wide(self) -> usize {
        (self.0 >> 14) as usize
    }

    /// Of a jump, from the instruction after it.
    pub fn distance(self) -> isize {
        self.wide() as isize - ((1 << 17) - 1)
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn prototype(&mut self) -> Option<Prototype<'a>> {
        // Its source, and its first and last line.
        self.string().and_then(|_| self.bytes::<8>())?;
        let [upvalue_count, _, _, register_count] = self.bytes()?.map(usize::from);
        let code = self.list(|reader| reader.bytes().map(|bytes| Instruction(u32::from_ne_bytes(bytes))))?;
        let (constants, children) = (self.list(Self::constant)?, self.list(Self::prototype)?);
        // For debugging: lines, local variables, upvalues.
        self.list(Self::bytes::<4>)?;
        self.list(|reader| reader.string().and_then(|_| reader.bytes::<8>()))?;
        self.list(Self::string)?;
        Some(Prototype { upvalue_count, register_count, code, constants, children })
    }

    fn constant(&mut self) -> Option<Option<&'a [u8]>> {
        match self.bytes()? {
            [0] => Some(None),
            [1] => self.bytes::<1>().map(|_| None),
            [3] => self.bytes::<8>().map(|_| None),
            [4] => self.string().map(Some),
            _ => None,
        }
    }

    fn list<T>(&mut self, mut read: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..u32::from_ne_bytes(self.bytes()?)).map(|_| read(self)).collect()
    }

    /// Its length counts a final NUL.
    fn string(&mut self) -> Option<&'a [u8]> {
        let len = usize::from_ne_bytes(self.bytes()?);
        Some(&self.0.split_off(..len)?[..len.saturating_sub(1)])
    }

    fn bytes<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }
}
